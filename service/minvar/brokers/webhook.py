"""The `webhook` broker: each batch is one POST, signed as Standard Webhooks specifies."""

import base64
import hmac
import uuid
from collections.abc import Iterator, Sequence

import httpx

from minvar.brokers.base import (
    Batch,
    Broker,
    BrokerConfig,
    BrokerError,
    BrokerGoneError,
    BrokerUnreachedError,
)
from minvar.brokers.message import batch_json
from minvar.brokers.options import read_timeout
from minvar.brokers.transport import Connection, secure_url
from minvar.errors import SettingsError
from minvar.formats import to_json
from minvar.trading.orders import OrderStatus, Report, StatusReport

_KEY_BYTES = range(24, 65)


class WebhookBroker(Broker):
    """Takes any 2xx as receipt of the whole batch. The receiver must drop repeated ids."""

    option_names = ("url", "timeout", "account")

    def __init__(self, config: BrokerConfig) -> None:
        super().__init__(config)
        self._connection = Connection(_url(config), read_timeout(config.options))
        self._keys = [_decode_key(secret) for secret in _secrets(config)]

    def submit(self, batch: Batch) -> Iterator[Sequence[Report]]:
        self._deliver(batch.id, batch_json(batch, "submit"))
        yield [StatusReport(order.client_order_id, OrderStatus.WORKING) for order in batch.orders]

    def cancel(self, batch: Batch) -> Sequence[Report]:
        self._deliver(batch.id, batch_json(batch, "cancel"))
        return ()

    def check(self) -> str:
        ping = {"type": "ping", "timestamp": self.config.clock(), "data": {}}
        self._deliver(f"ping-{uuid.uuid4().hex}", to_json(ping))
        return f"{self._connection.host} accepted a signed ping"

    def close(self) -> None:
        self._connection.close()

    def _deliver(self, message_id: str, text: str) -> None:
        body, timestamp = text.encode(), int(self.config.clock().timestamp())
        signatures = (sign(key, message_id, timestamp, body) for key in self._keys)
        headers = {
            "content-type": "application/json",
            "webhook-id": message_id,
            "webhook-timestamp": str(timestamp),
            "webhook-signature": " ".join(signatures),
        }
        connection = self._connection
        try:
            # Streamed, so that a reply's body is never read, whatever its size.
            with connection.client.stream(
                "POST", connection.url, content=body, headers=headers
            ) as response:
                _require_success(response, connection.host)
        except httpx.RequestError as error:
            unreached = isinstance(error, httpx.ConnectError | httpx.ConnectTimeout)
            raise (BrokerUnreachedError if unreached else BrokerError)(
                f"The webhook was not acknowledged: {connection.describe_failure(error)}. "
                "Check that the receiver is running."
            ) from None


def sign(key: bytes, message_id: str, timestamp: int, body: bytes) -> str:
    """One entry of the `webhook-signature` header. `timestamp` is in Unix seconds."""
    digest = hmac.digest(key, f"{message_id}.{timestamp}.".encode() + body, "sha256")
    return f"v1,{base64.b64encode(digest).decode()}"


def _url(config: BrokerConfig) -> httpx.URL:
    urls = {source["url"] for source in (config.options, config.credentials) if "url" in source}
    if len(urls) != 1:
        fault = "has two different URLs" if urls else "has no URL"
        raise SettingsError(
            f"The webhook broker {fault}. Set `url` either under [credentials.webhook] in "
            "minvar.toml or with --broker-option url=https://..."
        )
    return secure_url(urls.pop(), "The webhook's URL")


def _secrets(config: BrokerConfig) -> list[str]:
    """Several, separated by spaces, while a key is being rotated."""
    secrets = config.credentials.get("secret", "").split()
    if not secrets:
        raise SettingsError(
            "The webhook broker has no signing key. Set `secret` under [credentials.webhook] in "
            "minvar.toml, or MINVAR_CREDENTIALS__WEBHOOK__SECRET."
        )
    return secrets


def _decode_key(secret: str) -> bytes:
    encoded = secret.removeprefix("whsec_")
    try:
        key = base64.b64decode(encoded + "=" * (-len(encoded) % 4), validate=True)
    except ValueError:
        key = b""
    if len(key) not in _KEY_BYTES:
        raise SettingsError(
            "The webhook's secret must be whsec_ followed by 24 to 64 bytes in base64. "
            'To make one, run: echo "whsec_$(openssl rand -base64 32)"'
        )
    return key


def _require_success(response: httpx.Response, host: str) -> None:
    answer = f"The webhook receiver at {host} answered {response.status_code}"
    if response.status_code == httpx.codes.GONE:
        raise BrokerGoneError(f"{answer}, which means stop. Mend the URL, then resume.")
    if response.is_redirect:
        raise BrokerError(f"{answer}. Redirects are not followed: give the final URL.")
    if not response.is_success:
        raise BrokerError(f"{answer}. Check its log, and that both sides have the same secret.")
