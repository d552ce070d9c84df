"""Problems, designs and solutions in NumPy and MATLAB files."""
