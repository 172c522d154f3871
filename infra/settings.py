"""What belongs to the machine and not to a run. It comes from the environment, so that no
address or secret becomes a flow parameter."""

from pydantic import Field, SecretStr
from pydantic_settings import BaseSettings, SettingsConfigDict


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="GRIDMARGIN_", env_ignore_empty=True)

    ray_address: str | None = Field(
        default=None, description="An existing Ray cluster. Without one, a run starts its own."
    )
    webhook_url: SecretStr | None = Field(
        default=None, description="Is told of a failed or crashed run, and of a day with no model."
    )
