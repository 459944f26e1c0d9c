"""From whatever the user passed to arrays that the core can trust."""
