"""Responses that are known only at some frequencies."""
