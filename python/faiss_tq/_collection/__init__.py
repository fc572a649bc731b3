"""A durable collection of keyed vectors with metadata: SQLite beside a mapped index.

    collection    the public class
    arguments     checks of keys, vectors and metadata;  filters: the language of `where`
    search        one search of a snapshot;  columns, bitmaps: which ids pass a filter
    follower      snapshots, and the index that follows the log;  replica: that index
    writer, batch commits and checkpoints;  background: the thread that does the long work
    entries, log, checkpoints, settings      the tables, and the checkpoint's file
    database, readers, database_file         the writer's and the readers' connections
    write_lock, folder, opening              the locks, and opening and closing
    forks, errors                            what can go wrong
    inspection    the full check for damage

docs/collection.md describes the folder's format.
"""

from faiss_tq._collection.collection import Collection
from faiss_tq._collection.folder import is_collection
from faiss_tq._collection.inspection import Report, inspect
from faiss_tq._collection.search import Hit

__all__ = ["Collection", "Hit", "Report", "inspect", "is_collection"]
