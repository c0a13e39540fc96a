"""Every test has a new engine, which would compile the same statements all over again."""

from minvar.store.engine import make_engine


class _CompiledStatements(dict):
    """SQLAlchemy's key begins with the engine's own dialect object. Ours begins with its name."""

    def get(self, key):
        return super().get((key[0].name, *key[1:]))

    def __setitem__(self, key, compiled):
        super().__setitem__((key[0].name, *key[1:]), compiled)


_STATEMENTS = _CompiledStatements()


def engine_sharing_statements(url, lock_timeout):
    engine = make_engine(url, lock_timeout)
    engine.update_execution_options(compiled_cache=_STATEMENTS)
    return engine
