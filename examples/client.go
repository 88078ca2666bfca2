// A prox, a lasso and a projection from Go's standard library: go run client.go http://127.0.0.1:8000
package main

import (
	"bytes"
	"encoding/json"
	"log"
	"math"
	"net/http"
	"os"
)

type request = map[string]any

// The fields that this program reads. Use float64: float32 would lose half of the digits.
type reply struct {
	X, Coef      []float64
	Converged    *bool
	Code, Detail string
}

func post(route string, fields request) (answer reply) {
	body, err := json.Marshal(fields)
	check(err)
	response, err := http.Post(os.Args[1]+route, "application/json", bytes.NewReader(body))
	check(err)
	defer response.Body.Close()
	check(json.NewDecoder(response.Body).Decode(&answer))
	if response.StatusCode != http.StatusOK {
		log.Fatalf("%s: %s", answer.Code, answer.Detail)
	}
	if answer.Converged != nil && !*answer.Converged {
		log.Printf("%s did not converge", route)
	}
	return answer
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	shrunk := post("/prox/l1", request{"v": []float64{math.Pi, -1e-5, -2}, "step": 1e-7})
	fit := post("/solve/lasso", request{
		"X":     [][]float64{{1, 1}, {1, -1}, {-1, 1}, {-1, -1}},
		"y":     []float64{math.Pi, 3, 1, 1},
		"alpha": 0.1,
	})
	nearest := post("/project/polyhedron", request{
		"v":     []float64{math.Pi, 2},
		"C":     [][]float64{{1, 1}},
		"d":     []float64{2},
		"lower": []any{"-inf", 0.5},
	})
	answers := request{"prox": shrunk.X, "lasso": fit.Coef, "polyhedron": nearest.X}
	check(json.NewEncoder(os.Stdout).Encode(answers))
}
