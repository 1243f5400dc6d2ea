"""`atomo advise`: whether compression would pay for a model on a link, and which."""
