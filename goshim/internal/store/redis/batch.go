package redis

import (
	"cmp"
	_ "embed"
	"encoding/json"
	"errors"
	"slices"
	"time"

	goredis "github.com/redis/go-redis/v9"
)

// maxJobsPerCall keeps Redis's other clients waiting briefly, a script within Lua's 8,000 arguments,
// and a shape's index within a byte.
const maxJobsPerCall = 100

var (
	//go:embed lua/buckets.lua
	bucketsSource string
	//go:embed lua/layout_keys.lua
	keysLayout string
	//go:embed lua/layout_hashes.lua
	hashesLayout string
	//go:embed lua/at_once.lua
	atOnceSource string
	//go:embed lua/charge.lua
	chargeSource string

	chargeKeysScript   = newScript(bucketsSource + keysLayout + atOnceSource + chargeSource)
	chargeHashesScript = newScript(bucketsSource + hashesLayout + atOnceSource + chargeSource)
)

// batch is one script call. Its JSON is the script's first argument, and its indexes start at 1.
// One with no jobs drops some of a partition's refilled buckets.
type batch struct {
	MaxKeys int     `json:"max_keys"`
	Limits  []limit `json:"limits"`
	// Most jobs are alike but for their keys, so they share these.
	Shapes []shape `json:"shapes"`

	// isMixed says that it is for a whole shard, and not for partition alone.
	isMixed   bool
	partition int
	jobs      []*job
}

type shape struct {
	Limits       []int `json:"limits"`
	IsRefundable bool  `json:"is_refundable,omitempty"`
	// IsAlone says that it is one plain charge, to a bucket that the batch names nowhere else.
	IsAlone bool `json:"is_alone,omitempty"`
	// These make it a refund.
	ChargedAt    int64   `json:"charged_at,omitempty"`
	EarlierDebts []int64 `json:"earlier_debts,omitempty"`
}

func newBatch(partition, maxKeys int) *batch {
	return &batch{partition: partition, MaxKeys: maxKeys, Limits: []limit{}, Shapes: []shape{}}
}

// batchesOf keeps the order of each partition's jobs.
func batchesOf(jobs []*job, isMixed bool) (batches []*batch) {
	slices.SortStableFunc(jobs, func(a, b *job) int { return cmp.Compare(a.partition, b.partition) })
	var b *batch
	for _, j := range jobs {
		if b == nil || len(b.jobs) == maxJobsPerCall || b.MaxKeys != j.maxKeys || (b.partition != j.partition && !isMixed) {
			b = newBatch(j.partition, j.maxKeys)
			b.isMixed, batches = isMixed, append(batches, b)
		}
		b.jobs = append(b.jobs, j)
	}
	return batches
}

// describeJobs fills Limits and Shapes, and returns each job's index into Shapes.
func (b *batch) describeJobs() []byte {
	uses := make(map[string]int, len(b.jobs))
	for _, j := range b.jobs {
		for _, one := range j.charges {
			uses[one.bucket]++
		}
	}
	indexes := make([]byte, len(b.jobs))
	for n, j := range b.jobs {
		isAlone := len(j.charges) == 1 && uses[j.charges[0].bucket] == 1 && !j.isRefundable && !j.isRefund
		indexes[n] = b.addShape(j, isAlone)
	}
	return indexes
}

func (b *batch) addShape(j *job, isAlone bool) byte {
	own := shape{IsRefundable: j.isRefundable, IsAlone: isAlone}
	for _, one := range j.charges {
		index := slices.Index(b.Limits, one.limit)
		if index < 0 {
			index, b.Limits = len(b.Limits), append(b.Limits, one.limit)
		}
		own.Limits = append(own.Limits, index+1)
		if j.isRefund {
			own.ChargedAt, own.EarlierDebts = j.answeredAt, append(own.EarlierDebts, one.debt)
		}
	}
	index := slices.IndexFunc(b.Shapes, func(other shape) bool {
		isSameKind := other.IsRefundable == own.IsRefundable && other.IsAlone == own.IsAlone
		return !j.isRefund && other.ChargedAt == 0 && isSameKind && slices.Equal(other.Limits, own.Limits)
	})
	if index < 0 {
		index, b.Shapes = len(b.Shapes), append(b.Shapes, own)
	}
	return byte(index + 1)
}

func (b *batch) call(m mode) *scriptCall {
	shapeIndexes := b.describeJobs()
	call, settings := &scriptCall{script: chargeKeysScript}, *b
	if m == cluster {
		call.script, settings.MaxKeys = chargeHashesScript, (b.MaxKeys+partitions-1)/partitions
		if !b.isMixed {
			call.keys = []string{partitionKey(b.partition)}
		}
	}
	// Numbers and text always encode.
	encoded, _ := json.Marshal(settings)
	call.arguments = []any{encoded, shapeIndexes}
	for _, j := range b.jobs {
		for _, one := range j.charges {
			if m == cluster {
				call.arguments = append(call.arguments, partitionKey(j.partition), one.bucket)
			} else {
				call.keys = append(call.keys, limitPrefix+one.bucket)
			}
		}
	}
	return call
}

var errUnreadableReply = errors.New("the limiter's script gave a reply that cannot be read")

// distribute gives each job its part of the reply: the time; every charge's debt, or -1 if it is on
// another shard; each refused charge's index, with how long that lasts; and a limit at its cap, if any.
func (b *batch) distribute(command *goredis.Cmd) (fullLimit string, err error) {
	reply, err := command.Slice()
	if err != nil {
		return "", err
	}
	var charges []*charge
	for _, j := range b.jobs {
		for index := range j.charges {
			charges = append(charges, &j.charges[index])
		}
	}
	if len(reply) != 4 {
		return "", errUnreadableReply
	}
	now, _ := reply[0].(int64)
	debts, refused := integers(reply[1]), integers(reply[2])
	if now == 0 || len(debts) != len(charges) {
		return "", errUnreadableReply
	}
	for pair := range slices.Chunk(refused, 2) {
		if len(pair) != 2 || pair[0] < 0 || pair[0] >= int64(len(charges)) {
			return "", errUnreadableReply
		}
		charges[pair[0]].isRefused, charges[pair[0]].refusalLasts = true, time.Duration(pair[1])
	}
	for _, j := range b.jobs {
		if j.isElsewhere = debts[0] < 0; !j.isElsewhere {
			j.answeredAt = now
			for index := range j.charges {
				j.charges[index].debt = debts[index]
			}
		}
		debts = debts[len(j.charges):]
	}
	fullLimit, _ = reply[3].(string)
	return fullLimit, nil
}

func integers(reply any) (numbers []int64) {
	values, _ := reply.([]any)
	for _, value := range values {
		if number, ok := value.(int64); ok {
			numbers = append(numbers, number)
		}
	}
	return numbers
}
