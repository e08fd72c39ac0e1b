"""Makes every Python process of the cluster tests refuse, and note, any socket that is not on loopback."""

import os
import socket
import sys
from pathlib import Path


def _refuse_other_addresses(event, arguments):
    if event in ("socket.bind", "socket.connect", "socket.sendto"):
        sock, address = arguments
        if sock.family in (socket.AF_INET, socket.AF_INET6) and address[0] not in ("127.0.0.1", "::1"):
            with Path(os.environ["STRAY_SOCKETS"]).open("a") as notes:
                print(event, address, sys.argv, file=notes)
            raise PermissionError(f"{address} is not on loopback")


if "STRAY_SOCKETS" in os.environ:
    sys.addaudithook(_refuse_other_addresses)
