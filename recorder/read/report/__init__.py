"""Charts of an archive, and the one-file report that is made of them. The site shows the same charts."""
