"""The default front end, which follows patches from image to image."""
