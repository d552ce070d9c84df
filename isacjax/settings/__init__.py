"""Problems stated in words and numbers, as the command line and sweep configs do."""
