"""Any input becomes columns, with their names, their roles and what is to be said of them."""
