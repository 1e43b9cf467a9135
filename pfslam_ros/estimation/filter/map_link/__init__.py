"""The filter's side of its link with the mapper."""
