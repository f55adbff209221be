"""The Ut interface: an XCAP server (RFC 4825) for the simservs document (TS 24.623)."""
