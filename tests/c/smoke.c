// A host in C, written against tidepool.h alone.

#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "tidepool.h"

#define CHECK(condition) ((condition) ? (void)0 : fail(__LINE__, #condition))
#define TEXT(string) (const uint8_t *)(string), strlen(string)

enum { FIELD_HEAD = 5, ROOM = 2048 };

static const int64_t SECOND = 1000000000;
static const int64_t NOW = 1800000000 * INT64_C(1000000000);

// A message or a reply. One byte stays zero, so that JSON in it is a C string.
typedef struct {
    uint8_t bytes[ROOM + 1];
    size_t length;
} Buffer;

static _Noreturn void fail(int line, const char *condition) {
    fprintf(stderr, "%s:%d: failed: %s\n", __FILE__, line, condition);
    exit(EXIT_FAILURE);
}

static uint64_t little_endian(const uint8_t *bytes, size_t count) {
    uint64_t number = 0;
    while (count > 0) {
        number = number << 8 | bytes[--count];
    }
    return number;
}

static void add_field(Buffer *message, uint8_t tag, const char *value) {
    size_t length = strlen(value);
    CHECK(message->length + FIELD_HEAD + length <= ROOM);
    const uint8_t head[FIELD_HEAD] = {tag, (uint8_t)length, (uint8_t)(length >> 8), 0, 0};
    memcpy(message->bytes + message->length, head, FIELD_HEAD);
    memcpy(message->bytes + message->length + FIELD_HEAD, value, length);
    message->length += FIELD_HEAD + length;
}

// The value of the next field with this tag, from *at on, or NULL.
static const uint8_t *next_field(const Buffer *reply, uint8_t tag, size_t *at, size_t *length) {
    while (*at < reply->length) {
        const uint8_t *field = reply->bytes + *at;
        *length = little_endian(field + 1, 4);
        *at += FIELD_HEAD + *length;
        if (field[0] == tag) {
            return field + FIELD_HEAD;
        }
    }
    return NULL;
}

static bool has_field(const Buffer *reply, uint8_t tag, const char *wanted) {
    size_t at = 1, length;
    for (const uint8_t *value; (value = next_field(reply, tag, &at, &length));) {
        if (length == strlen(wanted) && memcmp(value, wanted, length) == 0) {
            return true;
        }
    }
    return false;
}

static bool is_refusal(const Buffer *reply, uint64_t status, const char *reason) {
    size_t at = 1, length;
    const uint8_t *value = next_field(reply, TIDEPOOL_OUT_STATUS, &at, &length);
    return reply->bytes[0] == TIDEPOOL_OUTCOME_REFUSE && value && little_endian(value, length) == status &&
           has_field(reply, TIDEPOOL_OUT_REASON, reason);
}

static void keep_length(Buffer *reply, int64_t result) {
    CHECK(result > 0 && result <= ROOM);
    reply->length = (size_t)result;
}

static uint64_t open_object(const char *spec, const uint64_t *links, size_t link_count) {
    Buffer reply = {0};
    uint64_t handle = 0;
    keep_length(&reply, tidepool_open(links, link_count, TEXT(spec), reply.bytes, ROOM));
    CHECK(sscanf((const char *)reply.bytes, "{\"ok\":%" SCNu64 "}", &handle) == 1 && handle != 0);
    return handle;
}

static Buffer ask(uint64_t handle, int64_t now, const uint8_t *message, size_t length) {
    Buffer reply = {0};
    keep_length(&reply, tidepool_ask(handle, now, message, length, reply.bytes, ROOM));
    return reply;
}

// A request with a token that was minted for this audience.
static Buffer request_for(uint64_t edge, const char *audience) {
    const char *mint = "{\"mint\":{\"random\":[1,2,3,4,5,6,7,8,9,10,11,12]}}";
    char body[128], token[512], header[600];
    Buffer reply = {0}, request = {0};
    snprintf(body, sizeof body, "{\"actor\":\"alice\",\"audience\":\"%s\"}", audience);
    keep_length(&reply, tidepool_command(&edge, 1, NOW, TEXT(mint), TEXT(body), reply.bytes, ROOM));
    CHECK(sscanf((const char *)reply.bytes, "{\"ok\":{\"token\":\"%511[^\"]", token) == 1);
    snprintf(header, sizeof header, "Authorization:Bearer %s", token);
    add_field(&request, TIDEPOOL_IN_METHOD, "GET");
    add_field(&request, TIDEPOOL_IN_PATH, "/");
    add_field(&request, TIDEPOOL_IN_HEADER, header);
    return request;
}

static void test_verdicts(uint64_t gate, const Buffer *good, const Buffer *other) {
    Buffer reply = ask(gate, NOW, good->bytes, good->length);
    CHECK(reply.bytes[0] == TIDEPOOL_OUTCOME_PASS);
    CHECK(has_field(&reply, TIDEPOOL_OUT_SET_HEADER, "X-Authenticated-User:alice"));
    CHECK(has_field(&reply, TIDEPOOL_OUT_TAKE_HEADER, "Authorization"));
    reply = ask(gate, NOW + 7200 * SECOND, good->bytes, good->length);
    CHECK(is_refusal(&reply, 401, "expired"));
    reply = ask(gate, NOW, other->bytes, other->length);
    CHECK(is_refusal(&reply, 401, "wrong_audience"));
    reply = ask(gate, NOW, NULL, 0);
    CHECK(is_refusal(&reply, 401, "missing"));
}

// The limit is 2/m. Its first charge gets a reply that does not fit, and must count once.
static void test_limit(uint64_t gate, const Buffer *request) {
    Buffer verdict = ask(gate, NOW, request->bytes, request->length), reply = {0};
    size_t at = 1, length;
    const uint8_t *field = next_field(&verdict, TIDEPOOL_OUT_LEDGER, &at, &length);
    CHECK(field != NULL);
    int shard = 0;
    while (little_endian(field, 2) != UINT64_C(1) << shard) {
        CHECK(++shard < TIDEPOOL_LEDGER_SHARDS);
    }
    char spec[64];
    snprintf(spec, sizeof spec, "{\"ledger\":{\"shard\":%d}}", shard);
    uint64_t ledger = open_object(spec, NULL, 0);
    const uint8_t *charge = field + 2;
    length -= 2;

    int64_t needed = tidepool_ask(ledger, 0, charge, length, reply.bytes, TIDEPOOL_MIN_REPLY);
    CHECK(needed > TIDEPOOL_MIN_REPLY && reply.bytes[TIDEPOOL_MIN_REPLY] == 0);
    uint64_t spilled = little_endian(reply.bytes, 8);
    keep_length(&reply, tidepool_take(spilled, reply.bytes, (size_t)needed));
    CHECK(reply.length == (size_t)needed && has_field(&reply, TIDEPOOL_OUT_REPLY_HEADER, "Ratelimit-Remaining:1"));
    CHECK(tidepool_take(spilled, reply.bytes, ROOM) == TIDEPOOL_ERROR_HANDLE);

    reply = ask(ledger, 0, charge, length);
    CHECK(reply.bytes[0] == TIDEPOOL_OUTCOME_PASS);
    reply = ask(ledger, 0, charge, length);
    CHECK(is_refusal(&reply, 429, "rate_limited") && has_field(&reply, TIDEPOOL_OUT_REPLY_HEADER, "Retry-After:30"));
    reply = ask(ledger, 30 * SECOND, charge, length);
    CHECK(reply.bytes[0] == TIDEPOOL_OUTCOME_PASS);
    CHECK(tidepool_close(ledger) > 0);
}

static void test_unwanted_reply(uint64_t gate) {
    uint8_t room[TIDEPOOL_MIN_REPLY];
    CHECK(tidepool_ask(gate, NOW, NULL, 0, room, sizeof room) > TIDEPOOL_MIN_REPLY);
    uint64_t spilled = little_endian(room, 8);
    CHECK(tidepool_close(spilled) > 0);
    CHECK(tidepool_take(spilled, room, sizeof room) == TIDEPOOL_ERROR_HANDLE);
}

static void test_bad_arguments(uint64_t gate, const Buffer *request) {
    const char *version = "{\"version\":{}}";
    uint8_t room[ROOM + 1] = {0};
    CHECK(tidepool_ask(gate, NOW, NULL, 1, room, ROOM) == TIDEPOOL_ERROR_ARGUMENT);
    CHECK(tidepool_ask(gate, NOW, NULL, 0, NULL, ROOM) == TIDEPOOL_ERROR_ARGUMENT);
    CHECK(tidepool_ask(gate, NOW, NULL, 0, room, TIDEPOOL_MIN_REPLY - 1) == TIDEPOOL_ERROR_ARGUMENT);
    CHECK(tidepool_ask(gate, NOW, request->bytes, request->length - 1, room, ROOM) == TIDEPOOL_ERROR_ARGUMENT);
    CHECK(tidepool_open(NULL, 1, TEXT("{}"), room, ROOM) == TIDEPOOL_ERROR_ARGUMENT);
    CHECK(tidepool_open(NULL, 0, NULL, 1, room, ROOM) == TIDEPOOL_ERROR_ARGUMENT);
    CHECK(tidepool_command(NULL, 0, NOW, TEXT(version), NULL, 1, room, ROOM) == TIDEPOOL_ERROR_ARGUMENT);
    CHECK(tidepool_take(gate, NULL, 0) == TIDEPOOL_ERROR_ARGUMENT);
    CHECK(tidepool_open(NULL, 0, TEXT("not JSON"), room, ROOM) > 0);
    CHECK(strstr((const char *)room, "{\"error\":") == (const char *)room);
}

static void test_closing(uint64_t edge, uint64_t gate, const Buffer *request) {
    uint8_t room[ROOM];
    CHECK(tidepool_close(edge) > 0);
    CHECK(tidepool_open(&edge, 1, TEXT("{}"), room, ROOM) == TIDEPOOL_ERROR_HANDLE);
    // The gate keeps the edge alive.
    Buffer reply = ask(gate, NOW, request->bytes, request->length);
    CHECK(reply.bytes[0] == TIDEPOOL_OUTCOME_PASS);
    CHECK(tidepool_close(gate) > 0);
    CHECK(tidepool_ask(gate, NOW, request->bytes, request->length, room, ROOM) == TIDEPOOL_ERROR_HANDLE);
    CHECK(tidepool_close(gate) == TIDEPOOL_ERROR_HANDLE);
    CHECK(tidepool_close(0) == TIDEPOOL_ERROR_HANDLE);
}

int main(void) {
    CHECK(tidepool_abi_version() == TIDEPOOL_ABI_VERSION);
    uint64_t edge = open_object(
        "{\"edge\":{\"seed\":[1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16],"
        "\"keys\":{\"general\":{\"secrets\":[\"YSBzZWNyZXQgdGhhdCBpcyAzMiBieXRlcyBvciBtb3Jl\"]}}}}",
        NULL, 0);
    uint64_t gate = open_object(
        "{\"auth\":{\"edge\":0,\"policy\":{\"audience\":[\"svc:chat\"],"
        "\"limits\":[{\"name\":\"chat\",\"rate\":\"2/m\"}]}}}",
        &edge, 1);
    Buffer good = request_for(edge, "svc:chat"), other = request_for(edge, "svc:other");

    test_verdicts(gate, &good, &other);
    test_limit(gate, &good);
    test_unwanted_reply(gate);
    test_bad_arguments(gate, &good);
    test_closing(edge, gate, &good);
    puts("ok");
    return EXIT_SUCCESS;
}
