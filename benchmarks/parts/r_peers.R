# Serves r_contenders.py. It reads one case from a folder, and fits it for each tolerance on stdin.
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
loss <- arguments[2]
size <- as.integer(arguments[3])
has_folds <- arguments[4] == "folds"

numbers <- function(name) {
  path <- file.path(folder, name)
  readBin(path, "double", file.size(path) / 8)
}
folds <- numbers("folds")
lams <- numbers("lams")
X <- matrix(numbers("A"), nrow = length(folds))
y <- numbers("b")
if (loss == "cox") y <- matrix(y, ncol = 2, dimnames = list(NULL, c("time", "status")))
if (loss == "multinomial") y <- factor(y)
family <- switch(loss, squared = "gaussian", logistic = "binomial", loss)

fit <- function(tol) {
  if (size > 1) {
    group <- rep(seq_len(ncol(X) / size), each = size)
    return(grpreg::grpreg(X, y, group, "grMCP", lambda = lams, eps = tol / 10, max.iter = 1e6))
  }
  thresh <- tol * 1e-4  # its default at tol = 1e-3
  if (!has_folds) {
    return(glmnet::glmnet(X, y, family, lambda = lams, thresh = thresh, standardize = FALSE))
  }
  glmnet::cv.glmnet(
    X, y, family = family, lambda = lams, foldid = folds, thresh = thresh, standardize = FALSE
  )$glmnet.fit
}

requests <- file("stdin", "r")
while (length(tol <- readLines(requests, 1))) {
  started <- Sys.time()
  model <- fit(as.numeric(tol))
  seconds <- as.numeric(Sys.time() - started, units = "secs")
  found <- coef(model)
  found <- as.matrix(if (is.list(found)) do.call(rbind, found) else found)
  if (loss == "cox") found <- rbind(0, found)
  writeBin(as.vector(found), file.path(folder, "xs"))
  cat(seconds, "\n")
  flush(stdout())
}
