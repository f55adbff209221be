"""SIP and nothing else: messages, transports, transactions, a proxy and a B2BUA."""

import ecnam_compiled

ecnam_compiled.activate()
