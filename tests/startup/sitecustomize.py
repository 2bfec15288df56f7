"""scripts/test has each Python process run this first, those that tests start too.

torch and Lightning load a million objects that never die. By default the collector goes through them again and again
while they load, and once more at the exit.
"""

import atexit
import gc

gc.set_threshold(50_000)
atexit.register(gc.freeze)
