"""One module for each way to a kernel. A new one implements `source.Source`, and has a line in `table.READERS`."""
