"""From bytes to arrays or rows, and back. Nothing here knows of radio."""
