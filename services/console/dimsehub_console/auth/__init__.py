"""Authentication: named tokens, sign-in links and browser sessions."""
