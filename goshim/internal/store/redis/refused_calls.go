package redis

import (
	"errors"
	"fmt"
	"slices"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"go.uber.org/zap"
)

// A service or an ACL may refuse a real call and yet pass the probes. So each kind of call has a health
// of its own, which only a call of that kind restores, or a probe that meets trouble too and so can tell its end.

// callKind is what a call that is no charge is for.
type callKind int

const (
	readLog callKind = iota
	readLogHead
	awaitLog
	readRecords
	storeRecords
	forgetRecords
	reportTraffic
	readTraffic
	updateCounters
	storeCounts
	readCounts
	reportKeyUse
	readKeyUse
	callKinds
)

func (k callKind) String() string {
	return [callKinds]string{
		"read the log of changes", "read the log's head", "wait for changes", "read routes and revocations", "store routes and revocations",
		"drop old deletions", "store traffic counts", "read traffic counts", "charge a quota", "store usage", "read usage",
		"store keys' last use", "read keys' last use",
	}[k]
}

// stateCodes start the errors that are about a server's state, and not about the call.
var stateCodes = []string{
	"ASK", "BUSY", "CLUSTERDOWN", "LOADING", "MASTERDOWN", "MISCONF", "MOVED", "NOAUTH", "NOREPLICAS", "TRYAGAIN", "UNBLOCKED", "WRONGPASS",
}

func isRefusalOfCall(err error) bool {
	// Not errors.As: an error that wraps a reply is about a Sentinel, or a dial.
	if _, isReply := err.(goredis.Error); !isReply {
		return errors.Is(err, errUnreadableReply)
	}
	return !goredis.IsOOMError(err) && !goredis.IsReadOnlyError(err) && !goredis.IsMaxClientsError(err) &&
		!slices.ContainsFunc(stateCodes, func(code string) bool { return goredis.HasErrorPrefix(err, code) })
}

// isRefusedAgain notes a refusal. A repeat is no outage, since the probes have passed in spite of the first.
func (h *health) isRefusedAgain(err error) bool { return isRefusalOfCall(err) && !h.set(err) }

func (c *Client) noteSuccess(refused *health) {
	if refused.failure() != nil && refused.clear() {
		c.log().Info("Redis takes the calls that it refused")
	}
}

// Some charges may pass while others are refused, such as those for new keys.
const refusedChargeShows = 5 * time.Second

type refusedCharge struct {
	err error
	at  time.Time
}

func (q *queue) noteRefusedCharge(err error) {
	if isRefusalOfCall(err) {
		q.lastRefused.Store(&refusedCharge{err, time.Now()})
	}
}

func (c *Client) recentRefusal() error {
	for index := range c.queues {
		q := c.queues[index].Load()
		if last := q.lastRefused.Load(); last != nil && time.Since(last.at) < refusedChargeShows {
			return fmt.Errorf("some limits are not counted in Redis at %s, which has just refused a charge: %w", q.address, last.err)
		}
	}
	return nil
}

// refusal is one that stands, or nil.
func (c *Client) refusal() error {
	for kind := range callKinds {
		if err := c.refused[kind].failure(); err != nil {
			return c.describeRefusal(kind, err)
		}
	}
	for index := range c.queues {
		q := c.queues[index].Load()
		if err := q.refused.failure(); err != nil {
			return fmt.Errorf("limits are not counted in Redis at %s, which refused the last charge: %w", q.address, err)
		}
	}
	return nil
}

func (c *Client) describeRefusal(kind callKind, err error) error {
	return fmt.Errorf("the Redis at %s refused the last call to %s: %w", c.Address(), kind, err)
}

// forgetRefusals follows a probe of the records that has failed.
func (c *Client) forgetRefusals() {
	for kind := range callKinds {
		c.refused[kind].clear()
	}
	if c.mode != cluster {
		c.queues[0].Load().refused.clear()
	}
}

// logRecovery follows a probe that has passed.
func (c *Client) logRecovery(message string, fields ...zap.Field) {
	if err := c.refusal(); err != nil {
		c.log().Error("Redis answers, but refuses some calls; check its ACL, and what its service allows", zap.Error(err))
	} else {
		c.log().Info(message, fields...)
	}
}
