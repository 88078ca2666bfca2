# A prox, a lasso and a projection from R: Rscript client.R http://127.0.0.1:8000
url <- commandArgs(trailingOnly = TRUE)[1]

# jsonlite rounds to 4 decimals, and with digits = NA to 15 digits. Packed numbers keep every bit.
pack <- function(x) {
  x <- as.array(x)
  bytes <- writeBin(as.double(aperm(x)), raw(), endian = "little") # row by row
  list(dtype = "float64", shape = I(dim(x)), data = gsub("\n", "", jsonlite::base64_enc(bytes)))
}

post <- function(route, ...) {
  fields <- rapply(list(...), function(x) if (is.double(x)) pack(x) else x, how = "replace")
  handle <- curl::new_handle(postfields = jsonlite::toJSON(fields, auto_unbox = TRUE))
  curl::handle_setheaders(handle, "Content-Type" = "application/json")
  response <- curl::curl_fetch_memory(paste0(url, route), handle)
  reply <- jsonlite::fromJSON(rawToChar(response$content))
  if (response$status_code != 200) stop(reply$code, ": ", reply$detail)
  if (isFALSE(reply$converged)) warning("it stopped at ", reply$stopped)
  reply
}

shrunk <- post("/prox/l1", v = c(pi, -1e-5, -2), step = 1e-7)
fit <- post("/solve/lasso", X = rbind(c(1, 1), c(1, -1), c(-1, 1), c(-1, -1)),
            y = c(pi, 3, 1, 1), alpha = 0.1)
nearest <- post("/project/polyhedron", v = c(pi, 2), C = rbind(c(1, 1)), d = 2,
                lower = c(-Inf, 0.5))

show <- function(x) paste0("[", toString(sprintf("%.17g", x)), "]")
cat(sprintf('{"prox": %s, "lasso": %s, "polyhedron": %s}\n',
            show(shrunk$x), show(fit$coef), show(nearest$x)))
