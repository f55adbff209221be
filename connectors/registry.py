"""Every built-in kind of source, by the `type` that selects it in the configuration."""

from connectors.base import ConnectorOptions
from connectors.bulkvs import BulkVsOptions
from connectors.directory import DirectoryOptions
from connectors.enum import EnumOptions
from connectors.http import HttpOptions
from connectors.ipqualityscore import IpQualityScoreOptions
from connectors.opencnam import OpenCnamOptions
from connectors.phoneblock import PhoneBlockOptions
from connectors.sql import SqlOptions
from connectors.telnyx import TelnyxOptions
from connectors.twilio import TwilioOptions

CONNECTOR_TYPES: dict[str, type[ConnectorOptions]] = {
    "directory": DirectoryOptions,
    "http": HttpOptions,
    "sql": SqlOptions,
    "enum": EnumOptions,
    "twilio": TwilioOptions,
    "telnyx": TelnyxOptions,
    "opencnam": OpenCnamOptions,
    "bulkvs": BulkVsOptions,
    "phoneblock": PhoneBlockOptions,
    "ipqualityscore": IpQualityScoreOptions,
}
