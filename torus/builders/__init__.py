"""The problems that users put together."""
