"""The runtime's side of `Loader`: one JSON line for each request and each reply."""

import json
import sys
import traceback


def serve(*functions):
    by_name = {function.__name__: function for function in functions}
    # Runtimes print freely, so replies have a pipe of their own.
    with open(int(sys.argv[1]), "w") as replies:
        for line in sys.stdin:
            name, arguments = json.loads(line)
            try:
                reply = {"result": by_name[name](*arguments)}
            except Exception:
                reply = {"error": traceback.format_exc()}
            print(json.dumps(reply), file=replies, flush=True)
