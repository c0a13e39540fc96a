"""All that a user's program can rely on, as lines that a later release may only add to."""

import enum
import inspect
from importlib import import_module

import typer
from sqlalchemy import inspect as inspect_database

import minvar
from minvar.cli.app import app
from minvar.web.app import create_app
from tests.cli.invoking import minvar as run

_MODULES = ("minvar.brokers.base", "minvar.trading.orders", "minvar.research.skfolio")
_TABLES = (
    "data list",
    "data batches",
    "data quarantine",
    "portfolio list",
    "status",
    "history halted",
    "weights halted",
    "orders halted",
    "positions halted",
)


def interface_of(service):
    """`service` has the database of the story."""
    command = typer.main.get_command(app)
    lines = [*_commands("minvar", command), *_routes(service), *_columns(service), *_python()]
    return sorted(set(lines))


def _commands(path, command):
    yield f"command {path}"
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    yield from (f"argument {place} of {path}" for place in range(len(arguments)))
    for option in (p for p in command.params if p not in arguments):
        yield from (f"flag {path} {flag}" for flag in (*option.opts, *option.secondary_opts))
    for name, below in getattr(command, "commands", {}).items():
        yield from _commands(f"{path} {name}", below)


def _routes(service):
    schema = create_app(service).openapi()
    for path, methods in schema["paths"].items():
        for method, operation in methods.items():
            yield (route := f"route {method.upper()} {path}")
            yield from (f"{route} takes {p['name']}" for p in operation.get("parameters", ()))
    for name, model in schema["components"]["schemas"].items():
        yield from (f"field {name}.{field}" for field in model.get("properties", ()))


def _columns(service):
    url = service.settings.database_url.get_secret_value()
    for table in _TABLES:
        printed = run(f"--database-url {url} {table} --csv", exit_code=None).stdout
        header = printed.splitlines()[0].split(",")
        yield from (f"column {place} of {table}: {name}" for place, name in enumerate(header))
    with service.database.read() as connection:
        database = inspect_database(connection)
        for view in database.get_view_names():
            yield from (f"view {view}.{column['name']}" for column in database.get_columns(view))


def _python():
    for name in minvar.__all__:
        yield from _described(f"minvar.{name}", getattr(minvar, name))
    for module in map(import_module, _MODULES):
        for name, value in vars(module).items():
            own = getattr(value, "__module__", None) == module.__name__
            if not name.startswith("_") and (own or name.isupper()):
                yield from _described(f"{module.__name__}.{name}", value)


def _described(name, value):
    yield f"python {name}"
    if isinstance(value, enum.EnumType):
        yield from (f"python {name}.{member.name} = {member.value}" for member in value)
    elif inspect.isfunction(value) or (inspect.isclass(value) and _is_made_by_users(value)):
        yield from _parameters(name, value)
    if inspect.isclass(value):
        for member, content in vars(value).items():
            if not member.startswith("_"):
                yield from _described(f"{name}.{member}", content)


def _is_made_by_users(kind):
    return "__init__" in vars(kind) and kind is not minvar.BacktestResult


def _parameters(name, function):
    """A line for the required ones together, so that a new required one breaks the promise."""
    parameters = inspect.signature(function).parameters.values()
    yield f"python {name} requires {[p.name for p in parameters if p.default is p.empty]}"
    for place, parameter in enumerate(parameters):
        where = "by keyword" if parameter.kind is parameter.KEYWORD_ONLY else f"at {place}"
        plain = isinstance(parameter.default, str | int | float | None)
        yield f"python {name} takes {parameter.name} {where}" + f" = {parameter.default!r}" * plain
