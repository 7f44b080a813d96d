from .folders import release_folders  # noqa: F401, I001
