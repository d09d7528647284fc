"""OpenID Connect: the identity provider's keys, and the checks of the tokens that it signs."""
