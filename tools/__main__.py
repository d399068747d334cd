"""`make api`: add new public names to the snapshot. It refuses to record a break."""

import sys

from tools import snapshot

if __name__ == "__main__":
    current = snapshot.current()
    if broken := snapshot.breaks(snapshot.promised(), current):
        sys.exit("\n".join(["These changes would break users' programs:", *broken]))
    snapshot.PATH.write_text(snapshot.as_text(current), encoding="utf-8")
