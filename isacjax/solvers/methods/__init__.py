"""The methods, one module or folder each, and the scaling and starts that several share."""
