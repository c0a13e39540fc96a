"""A portfolio's broker, with its credentials from the settings."""

from contextlib import closing

from minvar.brokers.base import Broker, BrokerConfig
from minvar.brokers.registry import broker_class
from minvar.trading.mandate import Mandate
from minvar.workflows.service import Service


def open_broker(service: Service, mandate: Mandate) -> closing[Broker]:
    options = dict(mandate.broker_options)
    credentials = service.settings.credentials_for(options.pop("credentials", mandate.broker))
    config = BrokerConfig(options, credentials, service.settings.outbox, service.clock)
    return closing(broker_class(mandate.broker)(config))
