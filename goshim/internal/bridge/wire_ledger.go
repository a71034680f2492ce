package bridge

import (
	"encoding/binary"
	"math"
	"net/http"
	"time"
)

// Task is a message for the ledger.
type Task string

// Sweep has the ledger drop some of the buckets that have refilled.
var Sweep = Slots("").task(ledgerSweep)

func readTask(field string) Task { return Task(field[2:]) }

// NeedsAccounts reports that the task is about quotas or usage, and so about one state folder's Accounts.
func (t Task) NeedsAccounts() bool { return t != "" && (t[0] == ledgerBill || t[0] == ledgerReport) }

// Slots are what a request holds under its concurrent limits. It has none if they are empty.
type Slots string

// Take has the ledger take them, all or none.
func (s Slots) Take() Task { return Task(s) }

// Release is for slots that the ledger has given.
func (s Slots) Release() Task { return s.task(ledgerRelease) }

func (s Slots) task(flag byte) Task { return Task(head(message(s), flag, 0)) }

func (s Slots) with(slot string) Slots {
	m := message(s)
	m.add(ledgerPlace, slot)
	return Slots(m)
}

// Charge is one of a request's rates.
type Charge struct {
	Key string
	Limit
}

// Limit is what a Charge is counted by, as charge.lua reads it.
type Limit struct {
	Name        string `json:"name"`
	Interval    int64  `json:"interval"`
	Burst       uint32 `json:"burst"`
	IsSoft      bool   `json:"soft,omitempty"`
	Amount      uint32 `json:"amount"`
	CarriesDebt bool   `json:"carries_debt,omitempty"`
}

// SharedCharges has none for a task that is for this node alone.
func (t Task) SharedCharges() (charges []Charge, isProbe bool) {
	isShared := false
	for tag, value := range fields(string(t)) {
		switch tag {
		case ledgerCharge:
			limit := Limit{Interval: readInt64(value[16:]), Burst: readUint32(value[24:]), IsSoft: value[28] == 1, Name: value[29:], Amount: 1}
			charges = append(charges, Charge{value[:16], limit})
		case ledgerAmount:
			charges[value[0]].Amount, charges[value[0]].CarriesDebt = readUint32(value[1:]), value[5] == 1
		case ledgerHeaders:
			isShared = true
		case ledgerProbe:
			isProbe = true
		}
	}
	if !isShared {
		return nil, isProbe
	}
	return charges, isProbe
}

// LedgerQuestion is a Task, with what the host knows about it.
type LedgerQuestion struct {
	Task Task
	// SharedDebts are what Redis found before it made the task's charges.
	SharedDebts []Debt
	// EarlierRemaining is from the answer whose headers the reply has so far.
	EarlierRemaining Remaining
	// Full names the limits that have max_limit_keys keys.
	Full []string

	// The rest is for a task that NeedsAccounts. Accounts is their Number, and MaxKeys is max_limit_keys.
	Accounts uint32
	MaxKeys  int
	// IsPlanning says that Redis has a say. StoreReply is then its reply to the plan's Updates, if it gave one.
	IsPlanning bool
	StoreReply []int64
}

// Updates are changes to a node's quotas and reservations in Redis. There are none if JSON is empty.
type Updates struct {
	Sheets []string `json:"sheets"`
	JSON   string   `json:"json"`
}

// Debt is the time until a bucket is full again. Charge is an index into the task's.
type Debt struct {
	Charge int
	Owed   time.Duration
}

// Remaining is the number of requests that an answer's headers say are left. It is empty if there are no such headers.
type Remaining string

// LedgerAnswer lets the request go on unless it has a Refusal, which replaces any of the gate's.
type LedgerAnswer struct {
	Refusal *Refusal
	// Headers are a pass's RateLimit headers.
	Headers   []Header
	Remaining Remaining
	// These name the limits that are exceeded, and those that had no room for the request's key.
	Limited, SoftLimited, Overflowed []string
	// KeyCounts has each limit whose number of keys has changed.
	KeyCounts []KeyCount
	carry     string

	// IsPlan says that nothing is decided until Redis has had the Updates.
	IsPlan  bool
	Updates Updates
	// Spent is for Redis too: what a call has cost under its rates in tokens.
	Spent Task
	// Progress is set for a call to a model. It goes to the core with each piece of the reply.
	Progress string
	// TokenHeaders replace the upstream's.
	TokenHeaders []Header
}

// KeyCount is how many keys a limit has.
type KeyCount struct {
	Limit string
	Keys  int
}

// AskLedger takes the time on any clock that never goes back.
func (c *Call) AskLedger(ledger *Object, now time.Duration, q LedgerQuestion) (*LedgerAnswer, error) {
	c.forLedger = append(c.forLedger[:0], q.Task...)
	for _, debt := range q.SharedDebts {
		c.forLedger.add(ledgerDebt, string(binary.LittleEndian.AppendUint64([]byte{byte(debt.Charge)}, uint64(debt.Owed))))
	}
	c.forLedger.addIfSet(ledgerEarlierRemaining, string(q.EarlierRemaining))
	for _, name := range q.Full {
		c.forLedger.add(ledgerFull, name)
	}
	if q.Task.NeedsAccounts() {
		c.forLedger.addAccounts(&q)
	}
	reply, err := ledger.ask(new(int), int64(now), c.forLedger, c.reply[:0])
	if err != nil {
		return nil, err
	}
	c.reply = reply
	a := &c.answer
	*a = LedgerAnswer{Headers: a.Headers[:0], IsPlan: q.IsPlanning && reply[0] == outcomeNeed}
	if reply[0] != outcomePass && !a.IsPlan {
		a.Refusal = &Refusal{Header: http.Header{}}
	}
	for tag, value := range fields(string(reply[1:])) {
		if !a.Refusal.read(tag, value) {
			a.read(tag, value)
		}
	}
	return a, nil
}

func (m *message) addAccounts(q *LedgerQuestion) {
	var both [8]byte
	binary.LittleEndian.PutUint32(both[:], q.Accounts)
	binary.LittleEndian.PutUint32(both[4:], uint32(min(q.MaxKeys, math.MaxInt32)))
	m.addBytes(ledgerAccounts, both[:])
	m.flag(ledgerPlan, q.IsPlanning)
	if len(q.StoreReply) > 0 {
		*m = head(*m, ledgerStoreReply, 8*len(q.StoreReply))
		for _, number := range q.StoreReply {
			*m = binary.LittleEndian.AppendUint64(*m, uint64(number))
		}
	}
}

func (a *LedgerAnswer) read(tag byte, value string) {
	switch tag {
	case outReplyHeader:
		a.Headers = append(a.Headers, readHeader(value))
	case outRemaining:
		a.Remaining = Remaining(value)
	case outLimited:
		a.Limited = append(a.Limited, value)
	case outSoftLimited:
		a.SoftLimited = append(a.SoftLimited, value)
	case outOverflowed:
		a.Overflowed = append(a.Overflowed, value)
	case outKeys:
		a.KeyCounts = append(a.KeyCounts, KeyCount{value[4:], int(readUint32(value))})
	case outCarry:
		a.carry = value
	case outSheet:
		a.Updates.Sheets = append(a.Updates.Sheets, value)
	case outUpdates:
		a.Updates.JSON = value
	case outLedger:
		a.Spent = readTask(value)
	case outProgress:
		a.Progress = value
	case outTokenHeader:
		a.TokenHeaders = append(a.TokenHeaders, readHeader(value))
	}
}
