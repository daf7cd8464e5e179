"""Print every message of the service as a line of JSON. Run by an ordinary user, with the installed Python."""

import msgspec

from headland.client import Client

if __name__ == "__main__":
    with Client() as client:
        while True:
            if message := client.receive(1.0):
                print(msgspec.json.encode(message).decode(), flush=True)
