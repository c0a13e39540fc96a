"""Settings of the process: flags, then MINVAR_* variables or .env, then minvar.toml."""

import json
import os
import re
import tomllib
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    IPvAnyNetwork,
    PlainValidator,
    SecretStr,
    TypeAdapter,
    ValidationError,
    field_validator,
)
from pydantic_settings import (
    BaseSettings,
    InitSettingsSource,
    NoDecode,
    PydanticBaseSettingsSource,
    SettingsConfigDict,
)
from pydantic_settings import SettingsError as UnreadableSettingError

from minvar.errors import SettingsError, describe_invalid

_CONFIG_FILE = "minvar.toml"
# Editors on Windows may begin UTF-8 with a byte order mark.
_ENCODING = "utf-8-sig"


def option_text(value: Any) -> Any:
    """A broker's options are text, but a port or a flag may be written without quotes."""
    return json.dumps(value) if isinstance(value, int | float) else value


class Token(BaseModel):
    """What a caller of the API or the dashboard signs in with. Only an operator may act."""

    model_config = ConfigDict(extra="forbid")

    secret: SecretStr = Field(min_length=16)
    role: Literal["read-only", "operator"] = "read-only"


class AllowedBroker(BaseModel):
    """A broker and its options, which a request to the API may give a portfolio together."""

    model_config = ConfigDict(extra="forbid")

    broker: str
    options: dict[str, Annotated[str, BeforeValidator(option_text)]] = {}


class SourceSettings(BaseModel):
    """A place that the daemon polls for market data."""

    model_config = ConfigDict(extra="forbid")

    type: Literal["http", "sql", "yahoo", "alpaca"]
    url: SecretStr | None = None
    headers: dict[str, SecretStr] = {}
    query: str | None = None
    symbols: list[str] = []
    start: date | None = None
    options: dict[str, str] = {}
    read: dict[str, str] = {}
    timeout_seconds: float = Field(30, gt=0)
    retries: int = Field(2, ge=0, le=10)


def _closure(value: Any) -> date | str:
    """A day, or a calendar's name and a day, as in XSHG:2027-01-01."""
    days = TypeAdapter(date)
    if isinstance(value, str) and (named := re.fullmatch(r"(.+):\s*(\d+-\d+-\d+)", value)):
        return f"{named[1].strip()}:{days.validate_python(named[2])}"
    return days.validate_python(value)


class Settings(BaseSettings):
    """What holds for the whole process. A portfolio's own settings are its `Mandate`."""

    model_config = SettingsConfigDict(
        env_prefix="MINVAR_",
        env_file=".env",
        env_nested_delimiter="__",
        env_ignore_empty=True,
        env_file_encoding=_ENCODING,
        # A .env file is shared with other programs; minvar.toml is checked in load_settings.
        extra="ignore",
        allow_inf_nan=False,
    )

    database_url: SecretStr = SecretStr("minvar.db")
    lock_timeout_seconds: float = Field(30, gt=0)
    inbox: Path = Path("inbox")
    outbox: Path = Path("outbox")
    calendar: str = "XNYS"
    closures: Annotated[tuple[Annotated[date | str, PlainValidator(_closure)], ...], NoDecode] = ()
    sources: dict[str, SourceSettings] = {}
    credentials: dict[str, dict[str, SecretStr]] = {}

    close_delay_minutes: float = Field(30, ge=0, le=24 * 60)
    poll_seconds: float = Field(60, gt=0)
    overdue_after_hours: float = Field(12, ge=0, le=24 * 366)
    inbox_quiet_seconds: float = Field(2, gt=0)
    inbox_unfinished_seconds: float = Field(15, ge=0)
    inbox_read: dict[str, str] = {}
    # On PostgreSQL each worker needs two of the fifteen pooled connections.
    workers: int = Field(4, ge=1, le=6)
    stop_seconds: float = Field(8, gt=0, le=3600)
    log_format: Literal["console", "json"] = "console"
    notify_urls: Annotated[list[SecretStr], NoDecode] = []

    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65535)
    allowed_hosts: list[str] = []
    trusted_proxies: list[IPvAnyNetwork] = []
    tokens: dict[str, Token] = {}
    allowed_brokers: dict[str, AllowedBroker] = {}

    @field_validator("closures", mode="before")
    @classmethod
    def _split_dates(cls, value: Any) -> Any:
        if isinstance(value, str):
            return [part.strip(' "') for part in value.strip("[] ").split(",") if part.strip()]
        return value

    @field_validator("notify_urls", mode="before")
    @classmethod
    def _split_urls(cls, value: Any) -> Any:
        if isinstance(value, str):
            return json.loads(value) if value.lstrip().startswith("[") else value.split()
        return value

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        path = Path(_CONFIG_FILE)
        in_file = InitSettingsSource(settings_cls, _read_toml(path) if path.is_file() else {})
        return init_settings, env_settings, dotenv_settings, in_file

    def credentials_for(self, name: str) -> dict[str, str]:
        """The secrets stored under this name, in plain text. Empty if there are none."""
        secrets = self.credentials.get(name.lower(), {})
        return {key: secret.get_secret_value() for key, secret in secrets.items()}


def load_settings(**flags: Any) -> Settings:
    """Read the settings. Flags that are None were not given."""
    try:
        _refuse_unknown_keys(Path(_CONFIG_FILE))
        return Settings(**{name: value for name, value in flags.items() if value is not None})
    except UnicodeDecodeError:
        raise SettingsError(".env cannot be read. Save it as UTF-8.") from None
    except UnreadableSettingError as error:
        raise SettingsError(f"{error}. Write lists and tables in variables as JSON.") from None
    except ValidationError as error:
        raise SettingsError(f"Wrong setting: {describe_invalid(error)}") from None


def unknown_variables() -> list[str]:
    """MINVAR_* names that set nothing, and so are probably misspelt."""
    shared = Path(".env")
    lines = shared.read_text(_ENCODING) if shared.is_file() else ""
    names = {*os.environ, *re.findall(r"^\s*(?:export\s+)?(\w+)\s*=", lines, re.MULTILINE)}
    known = {f"minvar_{field}" for field in Settings.model_fields}
    ours = [name for name in names if name.lower().startswith("minvar_")]
    return sorted(name for name in ours if name.lower().partition("__")[0] not in known)


def _refuse_unknown_keys(path: Path) -> None:
    if path.is_file():
        unknown = set(_read_toml(path)) - set(Settings.model_fields)
        if unknown:
            raise SettingsError(
                f"{path} has unknown settings: {', '.join(sorted(unknown))}. "
                f"Known: {', '.join(Settings.model_fields)}."
            )


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(_ENCODING))
    except UnicodeDecodeError:
        raise SettingsError(f"{path} cannot be read. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(
            f'{path} cannot be read: {error}. Write each setting as in calendar = "XNYS".'
        ) from None
