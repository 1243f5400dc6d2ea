"""Times a fine-tuning of distilgpt2 to a held-out loss, on hosts of several ranks.

Plain DDP and PyTorch's hooks run beside Atomo's methods, which get the plain script through
`atomo run`. The hosts are network namespaces, so this needs root. A run that the results already
hold is not repeated.
"""
