package redis

import "strconv"

const (
	// A bucket's format is in its key, since buckets expire and need no migration.
	limitPrefix = "tidepool:limit:1:"
	probeKey    = limitPrefix + "probe"
	// partitions is how many hashes hold the tagged layout's buckets, and so the most shards that share them.
	partitions = 64
)

// layout is how the data lies in keys.
type layout struct {
	// isTagged says that a script call's keys have one hash tag, and that buckets are in partitions.
	isTagged bool
	// records is a hash of every record, as "STAMP JSON", beside its format and the log's head.
	// A record's key has a slash, so it is neither of those.
	records string
	// log is a stream of changes. Each names the one before it, so that a gap shows.
	log string
	// usagePrefix and a route's key name a hash with each node's own totals. Totals, unlike
	// increments, can be sent again after a time-out or to a Redis that came back empty.
	usagePrefix string
	// sheetPrefix and a sheet's name name a hash of its rows, each with every node's totals, and of each node's version.
	sheetPrefix string
}

var (
	plainLayout = layout{false, "tidepool:records", "tidepool:log", "tidepool:usage:", "tidepool:sheet:1:"}
	// taggedLayout is for a Cluster, and for any other server that restricts a script's keys.
	taggedLayout = layout{true, "tidepool:{records}", "tidepool:{records}:log", "tidepool:{records}:usage:", "tidepool:{records}:sheet:1:"}
)

// partitionOf goes by the key alone, so that one user's several limits are charged in one call.
func (l *layout) partitionOf(key string) int {
	if !l.isTagged {
		return 0
	}
	return int(key[0]) % partitions
}

// partitionTags hash to slots about 256 apart, so that shards with equal ranges of slots get equal shares.
var partitionTags = [partitions]int{
	14, 270, 117, 703, 29, 21, 736, 122, 175, 761, 76, 212, 148, 140, 227, 43,
	109, 101, 266, 343, 134, 720, 6, 253, 68, 60, 777, 163, 55, 231, 156, 742,
	712, 106, 261, 269, 133, 727, 1, 9, 203, 67, 770, 164, 52, 236, 151, 159,
	13, 277, 110, 118, 242, 26, 731, 125, 172, 766, 71, 79, 753, 147, 220, 44,
}

func partitionTag(partition int) string { return "{" + strconv.Itoa(partitionTags[partition]) + "}" }

func partitionKey(partition int) string { return limitPrefix + partitionTag(partition) }

// probeKeys has one for each partition, since a service may hide several shards behind one address.
func (l *layout) probeKeys(partitions []int) (keys []string) {
	if !l.isTagged {
		return []string{probeKey}
	}
	for _, partition := range partitions {
		keys = append(keys, probeKey+partitionTag(partition))
	}
	return keys
}
