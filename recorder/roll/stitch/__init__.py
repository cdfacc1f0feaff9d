"""Journal to rows, in memory: decode pieces with no outside state, then stitch them in order.

The roll publishes the result, and the archive runs the same code over what is not yet rolled.
"""
