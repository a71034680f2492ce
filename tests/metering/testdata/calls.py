"""Usage: calls.py JOBS_FILE

Makes each call in a JSON file with its vendor's own client and default retries, and prints a JSON
object of what became of them.
"""

import json
import sys
from pathlib import Path

import anthropic
import openai

MESSAGES = [{"role": "user", "content": "Hello."}]


def dump(result):
    return result.model_dump(mode="json", warnings=False)


def results(job, count_request):
    common = {"api_key": job["key"], "default_headers": job["headers"]}
    # The calls are plain HTTP, and loading the trust store for each client is slow.
    http = {"event_hooks": {"request": [count_request]}, "verify": False}
    model, stream = job["model"], job["stream"]

    if job["dialect"] == "messages":
        client = anthropic.Anthropic(base_url=job["url"], http_client=anthropic.DefaultHttpxClient(**http), **common)
        if not stream:
            return [client.messages.create(model=model, max_tokens=900, messages=MESSAGES)]
        with client.messages.stream(model=model, max_tokens=900, messages=MESSAGES) as events:
            return [events.get_final_message()]

    client = openai.OpenAI(base_url=job["url"] + "/v1", http_client=openai.DefaultHttpxClient(**http), **common)
    calls = {
        "chat": lambda: client.chat.completions.create(model=model, messages=MESSAGES, stream=stream),
        "completions": lambda: client.completions.create(model=model, prompt="Hello.", stream=stream),
        "embeddings": lambda: client.embeddings.create(model=model, input="Hello."),
        "responses": lambda: client.responses.create(model=model, input="Hello.", stream=stream),
    }
    result = calls[job["dialect"]]()
    return list(result) if stream else [result]


def outcome(job):
    requests = []
    try:
        found = {"results": [dump(result) for result in results(job, requests.append)]}
    except (openai.OpenAIError, anthropic.AnthropicError) as error:
        found = {"raised": [kind.__name__ for kind in type(error).__mro__], "body": json.dumps(error.body)}
    return found | {"requests": len(requests)}


def main():
    jobs = json.loads(Path(sys.argv[1]).read_text())
    json.dump({label: outcome(job) for label, job in jobs.items()}, sys.stdout)


if __name__ == "__main__":
    main()
