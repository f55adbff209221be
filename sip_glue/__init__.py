"""SIP and nothing else: messages, transports, transactions, a proxy and a B2BUA."""
