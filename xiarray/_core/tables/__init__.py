"""Mathematics across many columns."""
