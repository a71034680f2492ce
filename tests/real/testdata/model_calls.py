"""Usage: model_calls.py URL KEY MODEL

Calls a model in each way that OpenAI's and Anthropic's own clients have, and prints the name of each call that ends well.
"""

import sys

import anthropic
import openai

PROMPT = "Name a colour."
MESSAGES = [{"role": "user", "content": PROMPT}]


def call_openai(client, model):
    for create, question in (
        (client.chat.completions.create, {"messages": MESSAGES}),
        (client.completions.create, {"prompt": PROMPT}),
    ):
        question |= {"model": model, "max_tokens": 4}
        assert create(**question).usage.completion_tokens > 0
        yield "whole"
        # A chunk that has only usage has no choices.
        assert all(chunk.choices for chunk in create(**question, stream=True))
        yield "stream"
        assert list(create(**question, stream=True, stream_options={"include_usage": True}))[-1].usage.prompt_tokens > 0
        yield "stream with usage"

    question = {"model": model, "input": PROMPT, "max_output_tokens": 5}
    assert client.responses.create(**question).usage.output_tokens > 0
    yield "response"
    assert list(client.responses.create(**question, stream=True))[-1].type == "response.completed"
    yield "streamed response"
    assert client.embeddings.create(model=model, input=PROMPT).data[0].embedding
    yield "embedding"


def call_anthropic(client, model):
    question = {"model": model, "messages": MESSAGES, "max_tokens": 6}
    assert client.messages.create(**question).usage.output_tokens > 0
    yield "message"
    with client.messages.stream(**question) as events:
        assert events.get_final_message().usage.output_tokens > 0
    yield "streamed message"


def main():
    url, key, model = sys.argv[1:]
    print(*call_openai(openai.OpenAI(base_url=url + "/v1", api_key=key, max_retries=0), model), sep="\n")
    print(*call_anthropic(anthropic.Anthropic(base_url=url, api_key=key, max_retries=0), model), sep="\n")


if __name__ == "__main__":
    main()
