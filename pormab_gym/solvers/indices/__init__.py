"""One arm over all prices: where its best actions change, and so its indices."""
