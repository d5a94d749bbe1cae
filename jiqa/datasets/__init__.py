"""Tables, databases, splits, and the images that training cuts its crops from."""
