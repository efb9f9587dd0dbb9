"""Helper processes end with the one that started them, even if that is killed."""

import os
import threading
import time


def follow(parent: int) -> None:
    """Called first in each helper."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    # An orphan is adopted, and so has another parent. On Windows it is not, and a launcher may stand in between.
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
