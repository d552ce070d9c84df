"""One module per subcommand. Each has `configure(parser)`, `run(arguments)` and a docstring."""
