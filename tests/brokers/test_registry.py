from dataclasses import replace

import pytest

from minvar.brokers import registry
from minvar.brokers.paper import PaperBroker
from minvar.brokers.registry import broker_class, broker_names
from minvar.errors import SettingsError
from tests.brokers.samples import ORDERS, batch, config, submit

BUILT_IN = ["paper", "file", "webhook", "alpaca", "fix"]


@pytest.fixture
def install(tmp_path, monkeypatch):
    def install(package, *points):
        folder = tmp_path / package / f"{package}-1.dist-info"
        folder.mkdir(parents=True)
        (folder / "METADATA").write_text(f"Name: {package}\nVersion: 1\n")
        (folder / "entry_points.txt").write_text("\n".join(["[minvar.brokers]", *points]))
        monkeypatch.syspath_prepend(folder.parent)

    return install


def test_a_plug_in_is_found_but_cannot_shadow_a_built_in(install):
    target = "minvar.brokers.paper:PaperBroker"
    install("desk", f"desk = {target}", f"alpaca = {target}")
    assert broker_names() == [*BUILT_IN, "desk"]
    assert broker_class("desk") is PaperBroker
    assert [broker_class(name).reaches_real_account for name in BUILT_IN] == [0, 0, 1, 1, 1]


def test_a_plug_in_named_fix_keeps_the_name_that_it_had_first(install, monkeypatch):
    install("desk", "fix = minvar.brokers.paper:PaperBroker")
    monkeypatch.setattr(registry, "_has_fix_plug_in", registry._has_fix_plug_in.__wrapped__)
    assert broker_class("fix") is PaperBroker


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("nobody", "Known: paper, file, webhook, alpaca, fix, absent"),
        ("absent", "cannot be loaded"),
        ("wrong", "must be a subclass"),
        ("twice", "Several packages"),
    ],
)
def test_an_unusable_broker_is_explained(install, name, message):
    install("one", "absent = no_such_module:X", "wrong = json:loads", "twice = a:A")
    install("two", "twice = b:B")
    with pytest.raises(SettingsError, match=message):
        broker_class(name)


@pytest.mark.parametrize("name", BUILT_IN)
def test_an_unknown_option_is_refused_by_name(name):
    with pytest.raises(SettingsError, match="Unknown broker option 'colour'"):
        broker_class(name)(config(colour="red"))


@pytest.mark.parametrize(
    "options",
    [
        {"secret": "hunter2"},
        {"API_KEY": "hunter2"},
        {"key_id": "hunter2"},
        {"url": "https://me:hunter2@desk.invalid/"},
        {"url": "https://desk.invalid/?code=hunter2"},
        {"note": "whsec_hunter2"},
        {"whsec_hunter2": ""},
    ],
)
def test_a_secret_is_refused_as_an_option_and_not_repeated(options):
    class PlugIn(PaperBroker):
        option_names = None

    PlugIn(config(anything="else"))
    with pytest.raises(SettingsError, match="looks like a secret") as refusal:
        PlugIn(config(**options))
    assert "hunter2" not in str(refusal.value)


def test_paper_fills_whole_orders_at_their_price_and_repeats_itself():
    fills = submit(PaperBroker(config()), batch())
    assert [(f.client_order_id, f.quantity, f.price, f.trade_date) for f in fills] == [
        (o.client_order_id, o.quantity, o.price, batch().day) for o in ORDERS
    ]
    assert len({fill.execution_id for fill in fills}) == 3
    assert submit(PaperBroker(config()), replace(batch(), retry=True)) == fills
