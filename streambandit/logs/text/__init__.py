"""From a file's bytes to lines of UTF-8: gzip, encodings and line ends."""
