"""The errors that a user can mend."""


class DehaloError(Exception):
    """Bad input. The message gives the cause and the remedy."""


class ConfigError(DehaloError):
    """A wrong call or config: nothing is started."""


class DataError(DehaloError):
    """One input cannot be used: it is recorded as failed, and the others go on."""
