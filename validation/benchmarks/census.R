# Time some of the census's calls. Arguments: the file to write, a folder with each example's table
# and call, the census's own data, and the examples' names.
arguments <- commandArgs(trailingOnly = TRUE)
names <- arguments[-(1:3)]
suppressMessages({
  library(nlme)
  library(lme4)
  if ("meta-lim" %in% names) library(metafor)
})
lim_A <- as.matrix(read.csv(file.path(arguments[3], "lim_A.csv"), row.names = 1, check.names = FALSE))

seconds <- sapply(names, function(name) {
  lines <- readLines(file.path(arguments[2], paste0(name, ".txt")))
  d <- read.csv(file.path(arguments[2], paste0(name, ".csv")))
  for (column in lines[-1]) d[[column]] <- factor(d[[column]])
  call <- parse(text = lines[1])
  times <- sapply(1:6, function(turn) {
    start <- Sys.time()
    suppressMessages(suppressWarnings(eval(call)))
    as.numeric(Sys.time() - start, units = "secs")
  })
  median(times[-1])
})
write.csv(data.frame(name = names, seconds = seconds), arguments[1], row.names = FALSE)
