"""Importance sampling: a mixture of deeper fades and stronger noise, and its adaptation."""
