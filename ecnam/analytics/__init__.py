"""How likely a call is to be unwanted, why, and what to do about it."""
