"""Usage: retry.py URL KEY

Calls a model twice with Anthropic's own client and its default retries, and prints what became of each call.
"""

import sys

import anthropic


def main():
    url, key = sys.argv[1:]
    client = anthropic.Anthropic(base_url=url, api_key=key)
    for label in ("first", "second"):
        try:
            client.messages.create(model="mock", max_tokens=9, messages=[{"role": "user", "content": "Hello."}])
            print(f"{label}: answered", flush=True)
        except anthropic.APIStatusError as error:
            retries = error.request.headers["x-stainless-retry-count"]
            print(f"{label}: {type(error).__name__} after {retries} retries", flush=True)


if __name__ == "__main__":
    main()
