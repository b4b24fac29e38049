package e2e

import (
	"fmt"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"arbor.dev/arbor/test/framework"
)

// metricValue returns the value of the first series of a metric or, for a histogram, of its count.
func metricValue(t *testing.T, server *framework.PrivateServer, name string) (float64, error) {
	body := server.Do(t, framework.ShardAdmin, framework.Request{Path: "/metrics"}).WantCode(t, http.StatusOK).Body
	series := regexp.MustCompile(`(?m)^` + name + `(?:_count)?(?:\{.*\})? (\S+)$`).FindStringSubmatch(body)
	if series == nil {
		return 0, fmt.Errorf("%s has no series", name)
	}
	return strconv.ParseFloat(series[1], 64)
}

func TestMetricsToAlertOnAreServed(t *testing.T) {
	t.Parallel()
	manual, err := os.ReadFile("../../docs/operations.md")
	framework.NoError(t, err, "read the manual")
	_, section, _ := strings.Cut(string(manual), "## Metrics to alert on")
	names := regexp.MustCompile(`\b[a-z]+(?:_[a-z]+)+\b`).FindAllString(section, -1)
	if len(names) == 0 {
		t.Fatal("the manual names no metric")
	}
	server := framework.StartShards(t, []string{"eu"})[0]
	putConfigMap(t, server.Root(), "written", "1")
	for _, name := range names {
		if _, err := metricValue(t, server, name); err != nil {
			t.Error(err)
		}
	}
}
