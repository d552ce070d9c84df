"""The `isacjax` command."""
