"""The settings of the machine, as opposed to those of a run.

They come from GRIDMARGIN_* variables, so that no address or secret becomes a flow parameter.
"""

from pydantic import Field, NonNegativeFloat, PositiveFloat, SecretStr, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

from ..common.errors import InputError


class MachineSettings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="GRIDMARGIN_", env_ignore_empty=True)

    ray_address: str | None = Field(
        default=None, description="An existing Ray cluster. Without one, a run starts its own."
    )
    gpu_wait_minutes: NonNegativeFloat | None = Field(
        default=None, description="Says that the cluster can start GPU nodes, and how long to wait."
    )
    webhook_url: SecretStr | None = Field(default=None, description="Where alarms go.")
    webhook_seconds: NonNegativeFloat = Field(
        default=300, description="For how long an alarm is tried again."
    )
    database_url: SecretStr | None = Field(
        default=None, description="The service's database. Without one, it keeps an SQLite file."
    )
    opc_ua_security: SecretStr | None = Field(
        default=None, description="POLICY,MODE,CERTIFICATE,KEY for `serve --opc-ua`."
    )
    time_limit_hours: PositiveFloat = Field(
        default=20, description="A run that takes longer is ended, before the next is due."
    )
    stall_minutes: PositiveFloat = Field(
        default=60, description="A run that makes no progress for so long is ended."
    )

    def __init__(self) -> None:
        try:
            super().__init__()
        except ValidationError as error:
            [first, *_] = error.errors()
            raise InputError(f"GRIDMARGIN_{str(first['loc'][0]).upper()}: {first['msg']}") from None
