"""One file a page, with its figures and words. Its template lies beside it."""
