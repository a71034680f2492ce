package redis

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"tidepool.test/auth/goshim/internal/bridge"
)

// charge is one of a request's limits, for one key.
type charge struct {
	// The settings travel with each charge, since nodes may differ in them.
	bridge.Limit
	// bucket is "LIMIT:KEY".
	bucket string
	// position is its index in the gate's task.
	position int
	// debt is the bucket's from before the charge, in nanoseconds.
	debt int64
	// isRefused says that it had no room, and refusalLasts for how long that is certain.
	isRefused    bool
	refusalLasts time.Duration
}

// job is those of a request's charges that one script call can make, all or none.
type job struct {
	partition int
	charges   []charge
	maxKeys   int
	// isRefundable says that another of the request's jobs, or a quota, may yet refuse it.
	isRefundable bool
	// isRefund asks to undo the charges, which have been made.
	isRefund bool

	done sync.WaitGroup
	// answeredAt is Redis's time in microseconds, or 0 if Redis has not answered.
	answeredAt int64
	// isElsewhere says that the shard that was asked does not hold the partition, and did nothing.
	isElsewhere bool
}

func (j *job) isRefused() bool {
	return slices.ContainsFunc(j.charges, func(one charge) bool { return one.isRefused })
}

func (j *job) smallestBurst() uint32 {
	return slices.MinFunc(j.charges, func(a, b charge) int { return cmp.Compare(a.Burst, b.Burst) }).Burst
}
