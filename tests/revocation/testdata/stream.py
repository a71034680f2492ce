"""Usage: stream.py openai|anthropic URL LABEL=KEY...

Streams one answer per key at once, with the vendor's own client, and prints what became of each.
"""

import sys
from concurrent.futures import ThreadPoolExecutor

MESSAGES = [{"role": "user", "content": "Count without end."}]


def openai_words(url, key):
    import openai

    client = openai.OpenAI(base_url=url + "/v1", api_key=key)
    chunks = client.chat.completions.create(model="mock", messages=MESSAGES, stream=True)
    for chunk in chunks:
        yield chunk.choices[0].delta.content


def anthropic_words(url, key):
    import anthropic

    client = anthropic.Anthropic(base_url=url, api_key=key)
    with client.messages.stream(model="mock", max_tokens=1000, messages=MESSAGES) as stream:
        yield from stream.text_stream


def say(label, text):
    sys.stdout.write(f"{label}: {text}\n")
    sys.stdout.flush()


def follow(words, label):
    try:
        for count, _ in enumerate(words):
            if count == 2:
                say(label, "streaming")
    except Exception as error:  # noqa: BLE001 (each client has errors of its own)
        say(label, f"failed with {type(error).__name__}")
        return False
    say(label, "finished")
    return True


def converse(ask, url, argument):
    label, key = argument.split("=", 1)
    if not follow(ask(url, key), label):
        follow(ask(url, key), label + ", again")


def main():
    vendor, url, *arguments = sys.argv[1:]
    ask = {"openai": openai_words, "anthropic": anthropic_words}[vendor]
    with ThreadPoolExecutor(len(arguments)) as pool:
        list(pool.map(lambda argument: converse(ask, url, argument), arguments))


if __name__ == "__main__":
    main()
